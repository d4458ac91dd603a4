"""Any text as LaTeX that pdfLaTeX sets with no package and with its default fonts."""

import re
import unicodedata

from orbitq.present.tables import printable

# A letter of another script is set as it is if the document can do that, and else as its code point.
LETTER_MACRO = (
    r"\protected\def\orbitqletter#1#2{\ifdefined\Umathchar"
    r'\iffontchar\font"#2 #1\else[U+#2]\fi'
    r"\else\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi\hfil\allowbreak\hfilneg}"
)
BREAK = r"\hfil\allowbreak\hfilneg{}"  # a line may end here, even if it is not full

_MATH = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa λlambda μmu "
    "νnu ξxi πpi ϖvarpi ρrho ϱvarrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma "
    "ΔDelta ∆Delta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega ≤leq ≥geq ⩽leq ⩾geq ≠neq "
    "≈approx ≡equiv ∼sim ≃simeq ≅cong ∝propto ≪ll ≫gg ≺prec ≻succ ±pm ∓mp ×times ÷div ·cdot ⋅cdot ∗ast ∘circ "
    "∞infty ∂partial ∇nabla ∑Sigma ∏Pi ∫smallint √surd ∈in ∉notin ∋ni ⊂subset ⊃supset ⊆subseteq ⊇supseteq "
    "∪cup ∩cap ∖setminus ∅emptyset ∀forall ∃exists ¬neg ∧wedge ∨vee ⊕oplus ⊗otimes ⊥perp ∣mid ∥parallel "
    "→rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow "
    "↦mapsto ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ℓell ℏhbar ℵaleph ⋯cdots †dagger ‡ddagger "
    "§mathsection ¶mathparagraph £mathsterling •bullet ⋆star"
)
_COMMANDS = (
    r"ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi ȷj …ldots –textendash —textemdash ‘textquoteleft ’textquoteright "
    r"“textquotedblleft ”textquotedblright ¡textexclamdown ¿textquestiondown \textbackslash ~textasciitilde "
    r"^textasciicircum <textless >textgreater |textbar"
)
_SIGNS = {
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧοðđÐĐ‐‑⁄∕‚\n\t", "ABEZHIKMNOPTXoddDD--//,  ", strict=True)),
    "`": "{}`{}",  # which would join with the sign before it
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after \\, these would be read as its options
    **{word[0]: f"$\\{word[1:]}$" for word in _MATH.split()},
    **{word[0]: f"\\{word[1:]}{{}}" for word in _COMMANDS.split()},
    "−": "$-$",
    "°": r"$^\circ$",
    "′": "$'$",
    "«": r"$\ll$",
    "»": r"$\gg$",
    "„": ",,",
    '"': r"\texttt{\char34}",
    "€": "EUR",
    "¥": "JPY",
    "©": "(c)",
    "®": "(R)",
    "þ": "th",
    "Þ": "Th",
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0328\u0331",
        "`'^~=u.\"rHvdcccb",
        strict=True,
    )
)
_LONGEST_WORD = 12  # a line may break after this many characters with no space


def escaped(text: str, *, plain: bool = False) -> str:
    """`text` as LaTeX prints it, with minus signs and +/- set as such. `plain` avoids `LETTER_MACRO`."""
    text = unicodedata.normalize("NFC", printable(text)).replace("+/-", "±")
    text = re.sub(r"(?<![^ (])-(?=\d)", "−", text)
    pieces: list[str] = []
    for word in re.split(r"(?<=\s)", text):
        for place, sign in enumerate(word, 1):
            if sign in _ACCENTS and pieces:
                pieces[-1] = _accented(pieces[-1], sign)
                continue
            if len(word) > 2 * _LONGEST_WORD and place % _LONGEST_WORD == 0:
                pieces.append(BREAK)
            pieces.append(_sign(sign, plain))
    return re.sub(r"(?<=-)(?=-)", "{}", "".join(pieces))  # or two hyphens would join to a dash


def _sign(sign: str, plain: bool) -> str:
    if sign in _SIGNS or sign.isascii():
        return _SIGNS.get(sign, sign)
    if unicodedata.category(sign) == "Cf":  # invisible, such as a soft hyphen
        return ""
    base, *marks = list(unicodedata.normalize("NFD", sign))
    if marks and (base in _SIGNS or base.isascii()) and set(marks) <= _ACCENTS.keys():
        text = _sign(base, plain)
        for mark in marks:
            text = _accented(text, mark)
        return text
    if (usual := unicodedata.normalize("NFKC", sign)) != sign:
        text = "".join(_sign(each, plain) for each in usual)
        if "U+" in text or "orbitqletter" in text:
            return _code_point(sign)
        form = unicodedata.decomposition(sign).split()[0]
        return {"<super>": rf"\textsuperscript{{{text}}}", "<sub>": rf"\textsubscript{{{text}}}"}.get(
            form, text
        )
    if sign.isalpha() and sign >= "\u0370" and not plain:
        return rf"\orbitqletter{{{sign}}}{{{ord(sign):04X}}}"
    return _code_point(sign)


def _code_point(sign: str) -> str:
    return rf"{{[}}U+{ord(sign):04X}{{]}}{BREAK}"


def _accented(letter: str, mark: str) -> str:
    if letter[:1] == "$" and mark in "\u0302\u0303\u0304":  # an estimate or a mean, such as a hat on λ
        return "$\\{}{{{}}}$".format(("hat", "tilde", "bar")[ord(mark) - 0x302], letter.strip("$"))
    if not re.fullmatch(r"[A-Za-z]|\\[A-Za-z]{1,2}\{\}", letter):  # LaTeX puts one accent on one letter
        return letter
    above = unicodedata.combining(mark) == 230
    return "\\{}{{{}}}".format(_ACCENTS[mark], f"\\{letter}" if above and letter in "ij" else letter)
