format: 1
host: e946357261d236b534c9bb4d4e868ce0c6144da1d93b8e6e09e90dae9b845427
links:
  - {via: school, bus: "010", key: "90098e32fa7b44551f05189a18eade57a122c0313becf91b4bcd17a37ccbd0bc"}
  - {via: school, bus: "1.10", key: aa15dc1c76d12a220a8769d87bdc4d58fdd9f89d2fe31fb18cc77d2f615c5c3e}
