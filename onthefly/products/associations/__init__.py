"""AbacusSummit's halo associations and cleaning (Bose et al. 2022)."""
