"""The live page and the metrics of `opf-host watch` and `follow --watch`. They only read. See docs/watch.md."""
