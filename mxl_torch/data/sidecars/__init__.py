"""Files that go with signatures: their labels and ids, pairs, and relevance judgements."""
