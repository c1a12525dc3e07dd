"""Captures: writing them and analysing them. Only this package imports scapy, which is under the GPL."""
