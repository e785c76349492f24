"""The effect at full rollout, from each user's exposure to treated friends."""
