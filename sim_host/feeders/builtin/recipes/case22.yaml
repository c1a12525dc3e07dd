# `opf-host convert` makes ../case22.yaml from this overlay.
format: 1
base: matpower:case22
credit: >-
  Lines and loads of MATPOWER's case22 (matpower.org), from
  M. Ramalinga Raju, K. V. S. Ramachandra Murthy and K. Ravindra, Direct search algorithm for capacitive
  compensation in radial distribution systems, International Journal of Electrical Power & Energy Systems 42(1),
  2012, doi:10.1016/j.ijepes.2012.03.006.
  The source's voltage and cost follow Cheng and Chow.
vm_min: 0.9
vm_max: 1.1
sources:
  - vm_pu: 1.1
    cost_per_mw2h: 0.04
    cost_per_mwh: 20
    p_min_kw: -.inf
    p_max_kw: .inf
    q_min_kvar: -.inf
    q_max_kvar: .inf
