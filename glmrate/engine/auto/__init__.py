"""AutoGLM's search: tables shrunk by credibility, chosen by their evidence, and then fused."""
