format: 1
name: spare
listen: "127.0.0.1:14103"
host: "127.0.0.1:14100"
keys: keys.yaml
