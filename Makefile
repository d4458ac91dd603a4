# Short names for the tasks in scripts/dev.py, which says what each does.
PYTHON ?= python3

.PHONY: demo test check docs oldest fuzz benchmark

demo test check docs oldest fuzz:
	$(PYTHON) scripts/dev.py $@

benchmark:
	$(PYTHON) scripts/dev.py $@ $(ONLY)
