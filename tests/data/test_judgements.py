import numpy as np
import pandas as pd
import pytest

from mxl_torch.data.sidecars.judgements import read_judgements

QUERIES, ITEMS = np.array(["q1", "007", "é"]), np.array(["d1", "<Paris,_Texas>", "7"])
EXPECTED = [[0, 1, 2], [1, 2, 0], [2, 0, 1]]
TREC = "q1 0 <Paris,_Texas> 2\n007 0 7 0\né 0 d1 1\n"
CSV = 'q1,"<Paris,_Texas>",2\n007,7,0\né,d1,1\n'


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8"):
        (tmp_path / "qrels").write_bytes(text.encode(encoding))
        return read_judgements(tmp_path / "qrels", QUERIES, ITEMS, None).tolist()

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        TREC,
        TREC.replace(" 0 ", "\tQ0\t").replace("\n", "\r\n\r\n"),
        TREC.replace(" 0 ", " 4.5  "),
        "qid iter docno rel\n" + TREC,
        "query-id\tcorpus-id\tscore\n" + TREC.replace(" 0 ", " ").replace(" ", "\t"),
        CSV,
        "Judgements of May\n\nQuery ID,Doc ID,Relevance\n" + CSV,
        "left,right,grade\n" + CSV,
        ";grade;doc_id;query_id;note\n0;2,0;<Paris,_Texas>;q1;x\n1;false;7;007;\n2;TRUE;d1;e\u0301;y",
    ],
)
def test_every_layout_gives_the_same_pairs(read, text, encoding):
    assert read(text, encoding) == EXPECTED


def test_parquet_and_pairs_without_grades(read, tmp_path):
    assert read("query,item\nq1,d1\n007,7") == read("q1 d1\n007 7") == [[0, 0, 1], [1, 2, 1]]
    table = {"query-id": QUERIES, "corpus-id": ITEMS[[1, 2, 0]], "score": [2, 0, 1]}
    pd.DataFrame(table).to_parquet(tmp_path / "qrels.parquet")
    assert read_judgements(tmp_path / "qrels.parquet", QUERIES, ITEMS, None).tolist() == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Q1,D1,1\n" + CSV, "1 of 4 lines name an unknown query, such as 'Q1' in line 1"),
        (TREC + "q1 0 d9 1", "1 of 4 lines name an item that is not in the gallery, such as 'd9'"),
    ],
)
def test_unknown_ids_are_counted(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("line", "matters"), [("q1 0 d9 1", 1), ("q1 0 d9 0", 0), ("q9 0 d1 1", 0)]
)
def test_a_match_that_the_gallery_lacks_is_said_to_raise_the_scores(read, line, matters):
    with pytest.warns(UserWarning, match="left out") as caught:
        read(TREC + line)
    assert str(caught[0].message).count("higher than trec_eval's") == matters


def test_a_column_of_words_is_not_passed_over_in_silence(read):
    with pytest.raises(ValueError, match="'verdict' could say whether a pair is relevant"):
        read("query,item,verdict\nq1,d1,no")
    assert read("query,item,remarks\nq1,d1,checked") == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty|has no pairs"),
        ("query-id\tcorpus-id\tscore\n", "has no pairs"),
        ("a,b\nc,d", "2 of 2 lines name an unknown query.* look like 'q1'"),
        ("d1,q1\n7,007", "swap the columns"),
        ("q1,d1,0", "no pair has a grade above 0"),
        ("q1,d1,1\nq1,7,high", "line 2: the grade 'high' is no number"),
        ("q1,d1,1\nq1,7", "line 2: the grade '' is no number"),
        ("q1,d1\n,7", "line 2: expected the ids"),
        ("q1 Q0 d1 1 13.5 bm25", "6 columns, as a ranking would"),
        ("query,doc,rank\nq1,d1,3", "'rank' holds numbers"),
    ],
)
def test_a_faulty_file_is_named(read, text, message):
    with pytest.raises(ValueError, match=f"qrels.*{message}"):
        read(text)
