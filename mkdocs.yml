site_name: glmrate
site_description: From an insurance portfolio to a validated, deployable rating plan
use_directory_urls: false  # so that the built pages also open straight from a folder

theme:
  name: material
  font: false  # the manual fetches nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]

extra_css: [style.css]
hooks: [docs/_mkdocs/hooks.py]
exclude_docs: _mkdocs/
watch: [glmrate]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/_mkdocs/filled_docstrings.py]
            docstring_style: numpy
            # A parameter may have its type in the signature alone, or belong to a base class.
            docstring_options: {warnings: false}
            docstring_section_style: list
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - Installing: installing.md
      - Upgrading from 0.1: upgrading.md
      - Tutorial: tutorial.md
      - A worked project: worked-project.md
      - From statsmodels, glum and R: migrating.md
      - The command line: command-line.md
      - Glossary: glossary.md
  - Models:
      - Choosing an estimator: estimators.md
      - Data and formulas:
          - Reading files: reading.md
          - Checking data: checking.md
          - Exploring a book: exploring.md
          - Formulas: formulas.md
          - How values are matched: values.md
          - Control variables: control-variables.md
          - The estimator API: estimator-api.md
          - Practice data: practice-data.md
          - Published tables: published-tables.md
          - Size limits: size-limits.md
      - Regression:
          - GLMs: glm.md
          - A model of the dispersion: dispersion.md
          - Frequency and severity: frequency-severity.md
          - Multi-peril models: multi-peril.md
          - Correlated rows (GEE): gee.md
          - Minimum bias: minimum-bias.md
      - Penalties and selection:
          - Choosing variables: model-choice.md
          - Ridge and lasso: penalties.md
          - Penalised terms: penalised-terms.md
          - AutoGLM: autoglm.md
      - Larger than memory: dask.md
      - Credibility:
          - Credibility estimators: credibility.md
          - Mixed models: glmm.md
          - Bayesian GLM: bayes.md
  - Validation:
      - Gini, lift and scorers: validation.md
      - The report: report.md
      - Monitoring: monitoring.md
      - Charts: plots.md
      - Information criteria and overdispersion: overdispersion.md
      - Simulating a total: simulation.md
  - Plans:
      - Rating plans: plans.md
      - Starting from a tariff: tariffs.md
      - Testing for proxies: fairness.md
      - Excel and CSV: excel.md
      - A rate filing: filing.md
      - SQL: sql.md
      - Saving and loading: saving.md
  - Ratemaking:
      - A rate review: rate-review.md
      - Young years, long terms and moving postcodes: review-adjustments.md
      - Credibility standards: credibility-standards.md
      - Severity curves and layers: severity-curves.md
      - Excess layers: excess-layers.md
      - Experience rating: experience-rating.md
      - The company's surplus: dfa.md
  - Methods:
      - Methods and sources: methods.md
      - Benchmarks: benchmarks.md
      - Accuracy studies: studies.md
  - Reference:  # docs/_mkdocs/hooks.py adds a page for each class and namespace
      - All names: reference/index.md
  - Contributing:
      - Development: development.md
      - Architecture: architecture.md
