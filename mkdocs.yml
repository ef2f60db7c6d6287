site_name: pymc_qacorr
site_dir: output/site
use_directory_urls: false
strict: true
theme: {name: readthedocs, highlightjs: false}
extra_css: [tables.css]
hooks: [docs/mathml.py]
exclude_docs: "*.py\n__pycache__/"
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_source: false
            show_bases: false
            show_root_toc_entry: false
nav:
  - index.md
  - install.md
  - A data frame: [tutorials/personality.md, frames.md]
  - A prior in your own model:
      - tutorials/varying-slopes.md
      - choosing.md
      - adaptive.md
      - hierarchical.md
      - constraints.md
      - moving.md
      - sampling.md
  - Published studies: [tutorials/meta-analysis.md, reading.md, pooling.md]
  - After sampling: [diagnostics.md, paths.md]
  - Reference:
      - glossary.md
      - from-lkj.md
      - from-r.md
      - fitting.md
      - api.md
      - docstrings.md
      - references.md
      - changelog.md
  - Evidence: [predictions.md, verification.md, performance.md, paper.md]
  - Internals: [mathematics.md, contributing.md, architecture.md, derivatives.md]
