format: 1
host: "4be2ace0c4893292dd2c62ccd8602f1333574e3db40e7bbf0ea681d6874b94e2"
links:
  - {via: gate, bus: fork, key: bc1f6bf9c04477f3372a8f1bcfa1069c7a7b698c0a1c0b63b20606ce2e88ef8b}
  - {via: gate, bus: town, key: "0bef0011f4d624808844ac0e64cdfa15443c910a71f89cc81860c1ba42df1e00"}
