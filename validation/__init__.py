"""Repeat the papers' measurements on a run at AbacusSummit's base resolution."""
