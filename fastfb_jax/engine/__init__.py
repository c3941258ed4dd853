"""The loop: stopping, restarts, certificates, polishing, batching and the derivative rule."""
