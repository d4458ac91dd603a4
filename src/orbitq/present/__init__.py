"""Tables, figures and pages made from results, and the list of which result has which.

A kind of result registers a `table` (a function that gives a `Table` or a list of them) and a `figure`. Its
`text`, `html` and `plot` follow from those, unless it registers its own. `import orbitq` runs this module, so
it imports none of the functions that it names.
"""

from orbitq.views import register

_RESULTS = "orbitq.present.results"

register("Document", "orbitq.present.tables", text="as_text", html="as_html")
register("Document", "orbitq.present.canvas", plot="plot")
register("Result", "orbitq.present.tables", table="result_table")
register("Result", f"{_RESULTS}.distributions", figure="distributions_figure")
register("Course", f"{_RESULTS}.simulation", table="course_tables", figure="course_figure")
register("Stress", f"{_RESULTS}.stresses", table="stress_tables", figure="stress_figure")
register("Trajectory", f"{_RESULTS}.trajectories", table="trajectory_table", figure="trajectory_figure")
register("Comparison", f"{_RESULTS}.comparison", table="comparison_table", figure="comparison_figure")
register("Comparison", "orbitq.present.latex", latex="as_latex")
register("Sweep", f"{_RESULTS}.sweeps", table="sweep_table", figure="sweep_figure")
register("Optimum", f"{_RESULTS}.optima", table="optimum_tables", figure="optimum_figure")
register("Sensitivity", f"{_RESULTS}.sensitivities", table="sensitivity_table", figure="sensitivity_figure")
register("Control", f"{_RESULTS}.policies", table="control_tables", figure="control_figure")
register("Boundary", f"{_RESULTS}.boundaries", table="boundary_tables", figure="boundary_figure")
register("Fit", f"{_RESULTS}.fits", table="fit_tables", figure="fit_figure")
register("Backtest", f"{_RESULTS}.backtests", table="backtest_tables", figure="backtest_figure")
register("Plan", f"{_RESULTS}.plans", table="plan_table", figure="plan_figure")
register("Plan", f"{_RESULTS}.plan_workbooks", workbook="plan_workbook")
register("Reproduction", f"{_RESULTS}.papers", text="papers_text", html="papers_html", figure="papers_figure")
register("Paper", f"{_RESULTS}.papers", files="paper_files")
register("Report", "orbitq.present.reporting", table="report_table", html="framed", figure="report_figure")
