"""The search for a certificate. What it finds counts only once `symabs.proof` has checked it."""
