"""The test of a finite part, or of a periodic block: through buckling, yield and collapse."""
