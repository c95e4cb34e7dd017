from deo_dist.words import counted, in_words


def test_counts():
    assert [counted(n, "row") for n in (0, 1, 1.5, 1200)] == ["0 rows", "1 row", "1.5 rows", "1,200 rows"]
    assert [counted(n, "row was", "rows were") for n in (1, 2)] == ["1 row was", "2 rows were"]


def test_lists():
    assert [in_words("abc"[:k]) for k in range(4)] == ["", "a", "a and b", "a, b and c"]
    assert in_words("abcde", 2) == "a, b and 3 more"
