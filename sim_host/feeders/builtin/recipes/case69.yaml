# `opf-host convert` makes ../case69.yaml from this overlay.
format: 1
base: matpower:case69
credit: >-
  Lines and loads of MATPOWER's case69 (matpower.org), from
  M. E. Baran and F. F. Wu, Optimal capacitor placement on radial distribution systems,
  IEEE Transactions on Power Delivery 4(1), 1989, doi:10.1109/61.19265.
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
