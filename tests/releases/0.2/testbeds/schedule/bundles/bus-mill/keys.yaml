format: 1
host: "74e161adc3319bf06de85fdfbcb3d30ceaca3114f77d27b6e82d469b20601c29"
links:
  - {via: mill, bus: "010", key: "7509979ce441cb9eeeed6bcc963953243ca352d07f2fb5ce73f6b4abb72d69bc"}
  - {via: "1.10", bus: school, key: "526e363dd466914a4124c6515c61c6d09de5262f6ee8a8772e6afded8f49d890"}
