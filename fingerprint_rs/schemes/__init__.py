"""Internal: who gets drawn. A scheme turns a seed into weights over units, or into new responses."""
