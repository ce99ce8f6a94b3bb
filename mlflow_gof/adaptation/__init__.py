"""A small correction to a model's logits that follows each batch of labels.

``correction`` is what a served model runs, and ``learning`` is how it is updated.
"""
