"""Kubáček and Kubáčková's variance components."""
