"""The stages that change the level, after the noise is gone."""
