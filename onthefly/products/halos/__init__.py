"""CompaSO halos (Hadzhiyska et al. 2022), as Abacus finds them."""
