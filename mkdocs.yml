site_name: hetmodel
site_dir: build/site
use_directory_urls: false
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]
extra_css: [site.css]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters:
              - "!^(_|subject|scales|following|rows_for|blocks|details|contrast|batch|record|grids|findings|label$|differences|per_thousand)"
              - "!^(zero_cells_in|for_clusters|exact|for_batches|without_sampling|prepare|tau2_variance|catalogue|assumption|stand_in|why_idle|takes_plain_effects|between)$"
nav:
  - Start: index.md
  - Tutorials:
      - notebooks/missing_variances.md
      - notebooks/estimator_comparison.md
      - notebooks/posterior_reporting.md
  - Guides:
      - measures.md
      - choosing.md
      - input.md
      - reporting.md
      - missing-variances.md
      - counts.md
      - clusters.md
      - bayesian.md
      - explaining.md
      - simulation.md
      - metafor.md
  - Look up:
      - reference.md
      - commands.md
      - methods.md
      - intervals.md
      - upgrading.md
  - Evidence:
      - validation.md
      - reproductions.md
      - performance.md
  - Developing:
      - CONTRIBUTING.md
      - architecture.md
