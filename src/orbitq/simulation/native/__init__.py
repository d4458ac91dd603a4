"""The simulator's kernels, from a small part of Python to machine code.

A kernel is a hundred short functions that pass one argument around, the *world*: `w.now` is a field of the
path's status, and `w.customers[who]` a row of an array. Numba takes most of a minute to compile that, and its
code must assume that any store may change any other array. So these modules write LLVM's language directly,
which takes seconds, tells LLVM that the arrays are apart, and leaves out the parts that a model does not
have.

A kernel may use:

| | |
|---|---|
| values | `int`, `float`, `bool`, `np.uint64`, tuples of these, and constants of its module |
| arrays | of one or two dimensions, of numbers or records, by `a[i]`, `a[i, j]`, `len(a)` and `a.shape[1]` |
| statements | assignments, `if`, `while`, `for` over a `range`, `break`, `continue` and `return` |
| calls | other such functions, without recursion; `min`, `max`, `abs`, and the usual functions of `math` |

`step` marks a function that is always merged into its callers, and `rare` one that never is.

It means what it means in Python, except that whole numbers have 64 bits, a division by zero gives inf or NaN,
and an index is not checked and must not be negative. A variable that is ever given a float is one throughout.
"""
