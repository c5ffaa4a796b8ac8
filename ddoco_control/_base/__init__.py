"""What every folder needs: checks, text, plots and safe writes."""
