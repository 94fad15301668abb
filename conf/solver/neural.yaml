defaults:
  - /schema@_here_: neural
