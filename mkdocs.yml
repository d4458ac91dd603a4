# The docs site: `python scripts/dev.py docs`. scripts/site_hooks.py adds the home page and the API reference.
site_name: orbitq
site_description: Queues whose customers come back
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [scripts/site_hooks.py]
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  palette: { primary: blue grey, accent: deep orange }
  features: [navigation.sections, search.highlight, content.code.copy]

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,:;!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_section_style: table
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 90

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - How to:
      - how-to/accuracy-table.md
      - how-to/staff-a-call-center.md
      - how-to/survive-a-retry-storm.md
      - how-to/find-the-best-policy.md
      - how-to/beat-a-family-of-policies.md
      - how-to/run-on-a-cluster.md
      - how-to/use-the-workbench.md
  - Reference:
      - reference/model-file.md
      - reference/stations.md
      - reference/clients.md
      - reference/glossary.md
      - reference/commands.md
      - reference/simulate.md
      - reference/compare.md
      - reference/decide.md
      - reference/control.md
      - reference/time.md
      - reference/stress.md
      - reference/fit.md
      - reference/backtest.md
      - reference/staff.md
      - reference/tables.md
      - reference/sources.md
      - reference/pictures.md
      - reference/python.md
      - reference/formulas.md
  - Python API:
      - api/functions.md
      - api/models.md
      - api/results.md
      - api/errors.md
      - api/formulas.md
  - Background:
      - background/exact.md
      - background/methods.md
      - background/simulation.md
      - background/time.md
      - background/papers.md
      - background/architecture.md
      - figures.md
