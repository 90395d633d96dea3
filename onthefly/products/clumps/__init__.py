"""Halos and subhalos by PHEW's watershed (Bleuler et al. 2015), with ACACIA's unbinding."""
