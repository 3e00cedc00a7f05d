"""Internal: all that a bridge to another language may use of this package, beyond its public interface.

*Foreign* means that the other language computes it. Nothing here knows how values cross to that language. A bridge
imports only the names in the `__all__` of these modules, so the rest of the package can change without it:

- `basics`: the types, warnings and checks that every part of a bridge needs;
- `designs` and `families`: what a model is made of;
- `mixed` and `deviances`: mixed models, whose deviance is ours or is foreign;
- `refits`: any other fit, which its own package refits;
- `likelihoods` and `extremes`: a foreign log-likelihood, and the models of maxima and peaks;
- `results`: what a bridge asks of a bootstrap once it has run.

`import fingerprint_rs` does not import this folder.
"""
