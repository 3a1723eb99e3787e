"""Rating a risk on its own losses, and measuring what loss control does to them."""
