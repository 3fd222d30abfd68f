"""Mathematics that two or more laws use."""
