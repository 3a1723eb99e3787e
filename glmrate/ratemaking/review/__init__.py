"""From premium and losses to an indication and manual rates."""
