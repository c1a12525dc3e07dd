format: 1
name: case22
credit: "Lines and loads of MATPOWER's case22 (matpower.org), from M. Ramalinga Raju, K. V. S. Ramachandra Murthy and K. Ravindra, Direct search algorithm for capacitive compensation in radial distribution systems, International Journal of Electrical Power & Energy Systems 42(1), 2012, doi:10.1016/j.ijepes.2012.03.006. The source's voltage and cost follow Cheng and Chow."
kv: 11
vm_min: 0.9
vm_max: 1.1
sources:
  - {id: gen1, bus: 1, cost_per_mw2h: 0.04, cost_per_mwh: 20, vm_pu: 1.1}
buses:
  - {id: 1}
  - {id: 2, p_kw: 16.78, q_kvar: 20.91}
  - {id: 3, p_kw: 16.78, q_kvar: 20.91}
  - {id: 4, p_kw: 33.8, q_kvar: 37.32}
  - {id: 5, p_kw: 14.56, q_kvar: 12.52}
  - {id: 6, p_kw: 10.49, q_kvar: 14.21}
  - {id: 7, p_kw: 8.821, q_kvar: 11.66}
  - {id: 8, p_kw: 14.35, q_kvar: 18.59}
  - {id: 9, p_kw: 19.31, q_kvar: 25.87}
  - {id: 10, p_kw: 14.35, q_kvar: 18.59}
  - {id: 11, p_kw: 16.27, q_kvar: 19.48}
  - {id: 12, p_kw: 16.27, q_kvar: 19.48}
  - {id: 13, p_kw: 82.13, q_kvar: 71.65}
  - {id: 14, p_kw: 34.71, q_kvar: 30.12}
  - {id: 15, p_kw: 34.71, q_kvar: 30.12}
  - {id: 16, p_kw: 80.31, q_kvar: 70.12}
  - {id: 17, p_kw: 49.62, q_kvar: 47.82}
  - {id: 18, p_kw: 49.62, q_kvar: 47.82}
  - {id: 19, p_kw: 43.77, q_kvar: 38.93}
  - {id: 20, p_kw: 37.32, q_kvar: 35.96}
  - {id: 21, p_kw: 37.32, q_kvar: 35.96}
  - {id: 22, p_kw: 31.02, q_kvar: 29.36}
lines:
  - {id: 1-2, from: 1, to: 2, r_ohm: 0.3664, x_ohm: 0.1807}
  - {id: 2-3, from: 2, to: 3, r_ohm: 0.0547, x_ohm: 0.0282}
  - {id: 2-4, from: 2, to: 4, r_ohm: 0.5416, x_ohm: 0.2789}
  - {id: 4-5, from: 4, to: 5, r_ohm: 0.193, x_ohm: 0.099}
  - {id: 4-9, from: 4, to: 9, r_ohm: 0.7431, x_ohm: 0.3827}
  - {id: 5-6, from: 5, to: 6, r_ohm: 1.311, x_ohm: 0.6752}
  - {id: 6-7, from: 6, to: 7, r_ohm: 0.0598, x_ohm: 0.0308}
  - {id: 6-8, from: 6, to: 8, r_ohm: 0.2905, x_ohm: 0.1496}
  - {id: 9-10, from: 9, to: 10, r_ohm: 0.0547, x_ohm: 0.0282}
  - {id: 9-11, from: 9, to: 11, r_ohm: 0.675, x_ohm: 0.3481}
  - {id: 11-12, from: 11, to: 12, r_ohm: 0.0547, x_ohm: 0.0282}
  - {id: 11-13, from: 11, to: 13, r_ohm: 0.3942, x_ohm: 0.203}
  - {id: 13-14, from: 13, to: 14, r_ohm: 1.046, x_ohm: 0.5388}
  - {id: 14-15, from: 14, to: 15, r_ohm: 0.022, x_ohm: 0.0116}
  - {id: 14-16, from: 14, to: 16, r_ohm: 0.0547, x_ohm: 0.0282}
  - {id: 16-17, from: 16, to: 17, r_ohm: 0.3212, x_ohm: 0.1654}
  - {id: 17-18, from: 17, to: 18, r_ohm: 0.0949, x_ohm: 0.0488}
  - {id: 17-19, from: 17, to: 19, r_ohm: 0.574, x_ohm: 0.2959}
  - {id: 19-20, from: 19, to: 20, r_ohm: 0.1292, x_ohm: 0.066}
  - {id: 20-21, from: 20, to: 21, r_ohm: 0.0871, x_ohm: 0.045}
  - {id: 20-22, from: 20, to: 22, r_ohm: 0.5329, x_ohm: 0.2744}
