site_name: pdhet
site_description: Tests for treatment effect heterogeneity in randomized experiments
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - md_in_html
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
extra_css: [style.css]
hooks: [.ci/api_keywords.py, .ci/mathml.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Shared keywords are put into signatures and docstrings at import.
            force_inspection: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            filters: ["!^_"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Guide:
      - Tutorial: index.md
      - One call, one answer: report.md
      - Reading a result: reading.md
      - What the default does: default.md
      - Formulas and data: formulas.md
      - Designs: designs.md
      - Nulls that can be true: nulls.md
      - How much, and for how many: effects.md
      - For whom: moderators.md
      - For whom variation is left: conditional.md
      - Sorted groups: sorted-groups.md
      - After the test: after.md
      - Many outcomes and tables: tables.md
      - Large data: large-data.md
      - Coming from R: from-r.md
  - Evidence:
      - Which test to trust: trust.md
      - Size studies: size.md
      - Replication: replication.md
      - The Bosnia data: bosnia.md
      - Speed: speed.md
  - Reference:
      - Methods and options: methods.md
      - Mathematics: mathematics.md
      - Limits: limits.md
      - Upgrading: upgrading.md
      - API: api.md
      - Architecture: architecture.md
