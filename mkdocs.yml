site_name: pyomo_sborm
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            force_inspection: true  # the solver's docstring is built from its options
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start:
      - concepts.md
      - tutorial.md
      - case-studies.md
  - Model:
      - modeling.md
      - risk.md
      - conventional.md
      - recourse.md
      - surrogates.md
      - samples.md
      - rare.md
      - systems.md
      - files.md
      - embedding.md
  - Solve:
      - solving.md
      - parallel.md
      - validation.md
      - explaining.md
  - Reference:
      - api.md
      - algorithm.md
      - paper.md
      - performance.md
      - architecture.md
