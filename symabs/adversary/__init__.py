"""How near a real run can come to a certificate's bound."""

from symabs.adversary.search import Stress, stress

__all__ = ["Stress", "stress"]
