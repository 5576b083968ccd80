"""What every layer needs: errors, argument checks, files, seeds and progress."""
