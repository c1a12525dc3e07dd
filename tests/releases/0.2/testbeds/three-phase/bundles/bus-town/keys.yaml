format: 1
host: "80b9fb746f55a1788da5e408ab30fe6d2031db7b80cb05862dd84ef168464841"
links:
  - {via: town, bus: gate, key: af58b874186cf12ed62ed6eb388f80834fb42c0b366cdab8f49c85fcbd710d39}
  - {via: town, bus: pole, key: fb6fa860c8b2824cbbe193e67a4c071e9d7623d602828bb298dc6c4239193402}
  - {via: town, bus: works, key: "22b9b9cef120907fe73e98b67dce15b55e404710bb58f49d8476d54d52214a68"}
