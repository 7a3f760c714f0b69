"""What a run achieved, and what to do about it. Every command judges runs here."""
