from tests.tables.damage import DAMAGES, counts


def test_a_damaged_sheet_is_read_rightly_or_gets_a_word():
    found = counts(range(60 * len(DAMAGES)))
    assert {verdict for _, verdict in found} == {"right", "warned", "refused"}
    assert found["moved_column", "right"] == 60
