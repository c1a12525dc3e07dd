format: 1
host: "956d816451f2f8ec8b8d91320e0106a5b2da7c25d3aae54517bfa89aac7a5a3d"
links:
  - {via: "010", bus: mill, key: "7509979ce441cb9eeeed6bcc963953243ca352d07f2fb5ce73f6b4abb72d69bc"}
  - {via: school, bus: "1.10", key: "526e363dd466914a4124c6515c61c6d09de5262f6ee8a8772e6afded8f49d890"}
