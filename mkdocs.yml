site_name: svyeff
site_description: Efficient estimation for surveys with informative sampling
strict: true
theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark colours }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light colours }
extra_css:
  - style.css
nav:
  - Start:
      - Quick start: index.md
      - Which method should I use?: methods.md
      - How do I...?: how-to.md
      - Coming from R: r.md
      - Glossary: glossary.md
  - Tutorials:
      - A workplace survey: tutorials/workplace_survey.md
      - A frame with auxiliaries: tutorials/frame_with_auxiliaries.md
      - A case-cohort study: tutorials/case_cohort.md
      - A leaderboard from judged answers: tutorials/leaderboard.md
      - Planning a study in two waves: tutorials/planning_a_study.md
      - A health survey: tutorials/health_survey.md
      - A wrong model: tutorials/wrong_model.md
  - Guide:
      - Designs and settings: designs.md
      - Formulas and conditions: formulas.md
      - Known totals and missing answers: adjustments.md
      - Proportions and tables: tables.md
      - Plots, tests and any statistic: exploring.md
      - Reporting a regression: reporting.md
      - Auxiliaries: auxiliaries.md
      - Two-phase studies and gold labels: two-phase.md
      - Planning a sample: planning.md
      - Models: models.md
      - Categorical outcomes: outcomes.md
      - Times to an event: times.md
      - Weight models: weights.md
      - Simulation: simulation.md
  - Reference:
      - API reference: api.md
      - Limits: limits.md
      - The mathematics: mathematics.md
      - Validation: validation.md
      - Performance: performance.md
      - Architecture: architecture.md
validation:
  anchors: warn
hooks:
  - scripts/typeset.py
markdown_extensions:
  - md_in_html
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight:
      pygments_lang_class: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            extensions: [scripts/docstring_types.py]
            docstring_section_style: spacy
            separate_signature: true
            show_overloads: false
            line_length: 72
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_", "!^(needed_variables|class_column|fit_sample|fit_folds)$"]
