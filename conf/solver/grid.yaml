defaults:
  - /schema@_here_: grid
