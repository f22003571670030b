# TRIQS with cthyb and tprf. `make test-triqs` builds it, and installs triqs_prony into it with pip.
name: triqs_prony
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - triqs=3.3.2
  - triqs_cthyb
  - triqs_tprf
  - pip
