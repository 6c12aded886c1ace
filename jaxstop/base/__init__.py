"""What every layer uses: errors, pytree components, results, figures and safe writes."""
