site_name: pyomo_sborm
theme: readthedocs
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
      - samples.md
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
