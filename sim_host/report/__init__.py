"""Self-contained HTML reports. These modules load matplotlib, so import them only when a report is due.

`page` holds the parts of any page and `style` those of any figure. The rest draw figures or put pages together.
"""
