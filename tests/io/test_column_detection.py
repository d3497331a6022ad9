"""Each guess about a column is right, or is questioned by a message that names its flag."""

import numpy as np
import pandas as pd
import pytest

from recbole_damf import DataError, convert_table
from tests.io.logs import (
    DATES,
    ITEMS,
    LOG,
    REVIEWS,
    STARS,
    TIMES,
    USERS,
    convert,
    headed,
    headerless,
    made_up_log,
    ratings_in,
    saved,
    triples,
)

RANDOM = np.random.default_rng(1)
NOISE = RANDOM.integers(0, 7, len(LOG))
ITEM_MEANS = STARS.groupby(ITEMS).transform("mean").round(2)
COUNTS = np.ceil(RANDOM.lognormal(3, 1.5, len(LOG))).astype(int)
REVIEWERS = [f"A{user:03}QZ7WK2MB5" for user in USERS]
PRODUCTS = [f"B00{item}XY9Z" for item in ITEMS]


def rated(ratings):
    return headed({"user": USERS, "item": ITEMS, "rating": ratings})


PLAIN = {
    "MovieLens": headed({"userId": USERS, "movieId": ITEMS, "rating": STARS, "timestamp": TIMES}),
    "MovieLens 100k": headerless(USERS, ITEMS, STARS, TIMES, separator="\t"),
    "MovieLens 1M": headerless(USERS, ITEMS, STARS, TIMES, separator="::"),
    "places": headed({"User_Id": USERS, "Place_Id": ITEMS, "Place_Ratings": STARS}, ";"),
    "id first": headed({"id_user": USERS, "id_trail": ITEMS, "trail_ratings": STARS}),
    "any kind of item": headed({"userID": USERS, "trailID": ITEMS, "TrailRating": STARS, "notes": REVIEWS}),
    "any kind of user": headed({"critic": USERS, "film": ITEMS, "stars": STARS}),
    "sessions": headed({"session_id": USERS, "item_id": ITEMS, "rating": STARS}),
    "votes": headed({"overall": STARS, "vote": NOISE, "reviewerID": USERS, "asin": ITEMS, "reviewText": REVIEWS}),
    "Yelp": headed({"review_id": LOG.index, "user_id": USERS, "business_id": ITEMS, "stars": STARS, "cool": NOISE}),
    "averages beside": headed({"user_id": USERS, "book_id": ITEMS, "avg_rating": ITEM_MEANS, "My Rating": STARS}),
    "beer": headed({"review/profileName": "x", "user": USERS, "beer/beerId": ITEMS, "review/overall": STARS}),
    "counts above": "30\n240\n" + headerless(USERS, ITEMS, STARS, separator="\t"),
    "two counts above": "30 240\n" + headerless(USERS, ITEMS, STARS, separator=" "),
    "Matrix Market": "%%MatrixMarket matrix\n% Made up\n30 525 240\n" + headerless(USERS, ITEMS, STARS, separator=" "),
}


@pytest.mark.parametrize("name", PLAIN)
def test_common_layouts_need_no_flag_and_raise_no_warning(name):
    conversion = convert(PLAIN[name])
    assert ratings_in(conversion) == triples()
    assert conversion.warnings == []


HONEST_SCALES = {
    "half stars": RANDOM.integers(1, 11, len(LOG)) / 2,
    "0 to 10": RANDOM.integers(0, 11, len(LOG)),
    "0 to 100": RANDOM.integers(0, 101, len(LOG)),
    "-10 to 10": RANDOM.uniform(-10, 10, len(LOG)).round(2),
    "-2 to 2": STARS - 3,
    "-1, 0, 1": np.sign(STARS - 3),
    "-1 and 1": np.where(STARS > 3, 1, -1),
    "rare likes": (NOISE == 0).astype(int),
    "no twos": STARS.replace(2, 1),
    "mostly fives": np.where(NOISE > 0, 5, STARS),
    "mostly the lowest": np.where(NOISE > 2, 1, RANDOM.integers(1, 11, len(LOG))),
    "thumbs": STARS > 3,
}


@pytest.mark.parametrize("name", HONEST_SCALES)
def test_honest_scales_raise_no_warning(name):
    conversion = convert(rated(HONEST_SCALES[name]))
    assert ratings_in(conversion) == triples(ratings=HONEST_SCALES[name])
    assert conversion.warnings == []


def test_real_movielens_raises_no_warning_with_or_without_its_header(shared_data):
    content = (shared_data / "ml-latest-small/ratings.csv").read_text()
    assert convert(content).warnings == convert(content.partition("\n")[2]).warnings == []


CORRECTED = {
    "seconds third": headerless(USERS, ITEMS, TIMES, STARS),
    "milliseconds third": headerless(USERS, ITEMS, TIMES * 1000, STARS, separator="\t"),
    "dates third": headerless(USERS, ITEMS, DATES.dt.date, STARS),
    "day numbers third": headerless(USERS, ITEMS, DATES.dt.strftime("%Y%m%d"), STARS),
    "an action third": headerless(USERS, ITEMS, ["play"] * len(LOG), STARS),
    "item's average": headed({"user_id": USERS, "anime_id": ITEMS, "rating": ITEM_MEANS, "user_rating": STARS}),
    "item's score": headed({"username": USERS, "anime_id": ITEMS, "my_score": STARS, "score": ITEM_MEANS}),
    "an age limit": headed({"user": USERS, "movie": ITEMS, "rating": "PG-13", "stars": STARS}),
}


@pytest.mark.parametrize("name", CORRECTED)
def test_values_overrule_a_name_or_a_place_and_say_so(name):
    conversion = convert(CORRECTED[name])
    assert ratings_in(conversion) == triples()
    (warning,) = conversion.warnings
    assert "--rating-column" in warning


SPARSE = made_up_log(120, users=3000, items=6)
SUSPECT = {
    "Amazon's order": (headerless(PRODUCTS, REVIEWERS, STARS, TIMES), "swapped.*--user-column 2 --item-column 1"),
    "swapped names": (headed({"user": PRODUCTS, "item": REVIEWERS, "rating": STARS}), "swapped"),
    "numbered items first": (headerless(SPARSE["item"], SPARSE["user"], SPARSE["rating"]), "swapped"),
    "only an average": (rated(ITEM_MEANS), "item's average.*--rating-column"),
    "a rival rating": (headed({"user": USERS, "item": ITEMS, "rating": NOISE, "userRating": STARS}), "'userRating'"),
    "times left over": (headed({"asin": ITEMS, "overall": STARS, "posted": TIMES}), "times.*--user-column"),
    "several ratings": (headerless(USERS, ITEMS, NOISE, STARS), "--rating-column 4"),
    "times named rating": (rated(TIMES), "times.*--rating-column"),
    "ids third": (headerless(USERS, NOISE, 70_000 + LOG.index), "ids.*--rating-column"),
    "reviews as items": (headerless(USERS, REVIEWS, STARS, separator="\t"), "free text.*--item-column"),
    "dates as users": (headed({"user": DATES, "item": ITEMS, "rating": STARS}), "dates.*--user-column"),
    "one rating each": (headed({"user": LOG.index, "item": ITEMS, "rating": STARS}), "every row.*--user-column"),
    "plays": (rated(COUNTS), "counts.*--transform log"),
    "few plays": (rated(RANDOM.zipf(2.2, len(LOG))), "counts.*--transform log"),
    "plays after names": (headerless(USERS, ITEMS, ITEMS.map("Band {}".format), COUNTS * 9), "--transform log"),
    "hours": (rated(COUNTS / 10), "counts.*--transform log"),
    "clicks": (rated(1), "clicks"),
    "zeros": (rated(np.where(NOISE > 2, 0, RANDOM.integers(1, 11, len(LOG)))), "--missing-value[ =]0"),
    "some zeros": (rated(np.where(NOISE > 4, 0, STARS)), "--missing-value[ =]0"),
    "minus one": (rated(np.where(NOISE > 5, -1, STARS * 2)), "--missing-value=-1"),
    "99": (rated(np.where(NOISE > 5, 99, STARS)), "--missing-value=99"),
    "-999": (rated(np.where(NOISE > 5, -999, STARS - 3)), "--missing-value=-999"),
    "no-break space": (
        PLAIN["places"] + "Ann Lee;501;3\nAnn\xa0Lee;502;3\n",
        "user ids differ only in case, in spacing",
    ),
    "double space": (PLAIN["places"] + "1;Tin Cup;3\n2;Tin  Cup;3\n", "item ids differ only in case, in spacing"),
    "zero-width space": (PLAIN["places"] + "1\u200b;501;3\n", "user ids differ only in case, in spacing"),
}


@pytest.mark.parametrize("name", SUSPECT)
def test_a_warning_is_logged_and_kept(name, caplog):
    content, pattern = SUSPECT[name]
    warnings = convert(content, duplicates="first").warnings
    assert pd.Series(warnings, dtype=str).str.contains(pattern).any(), warnings
    assert caplog.messages == warnings


REFUSED = {
    "dates left over": (headed({"item": ITEMS, "rating": STARS, "date": DATES}), "no user column.*--user-column"),
    "dates by any name": (headed({"item": ITEMS, "stars": STARS, "posted": DATES.dt.strftime("%b %d, %Y")}), "no user"),
    "times left over": (headed({"asin": ITEMS, "overall": STARS, "unixReviewTime": TIMES}), "no user column"),
    "times by any name": (headed({"asin": ITEMS, "overall": STARS, "ts": TIMES}), "no user column"),
    "prices left over": (headed({"item": ITEMS, "rating": STARS, "cost": COUNTS / 7}), "no user column"),
    "text left over": (headed({"user": USERS, "rating": STARS, "opinion": REVIEWS}), "no item column.*--item-column"),
    "ages left over": (headed({"product_id": ITEMS, "rating": STARS, "Age": NOISE + 20}), "no user column"),
    "two columns": (headerless(USERS, ITEMS), "too few columns"),
    "dates first": (headerless(DATES.dt.date, ITEMS, STARS), "holds dates.*--user-column"),
    "no rating at all": (headerless(USERS, ITEMS, TIMES), "holds times.*--rating-column"),
    "times, then two": (headerless(USERS, ITEMS, TIMES, STARS, NOISE), "--rating-column 4 or --rating-column 5"),
    "words as ratings": (rated(["good"] * len(LOG)), "check --rating-column"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_hopeless_guess_is_refused(name):
    content, message = REFUSED[name]
    with pytest.raises(DataError, match=message):
        convert(content)


def test_counts_take_one_flag_and_then_their_remedy(cli):
    file = saved(headed({"userID": USERS, "artistID": ITEMS, "weight": COUNTS}, "\t"))
    command = ("convert", "table", file, "--name=log", "--overwrite")
    assert "holds the rating. Give --rating-column, by" in cli(*command, status=2).stderr
    assert "Warning: log.csv: the ratings run from" in cli(*command, "--rating-column=weight").stderr
    assert cli(*command, "--rating-column=weight", "--transform=log").stderr == ""
    conversion = convert_table(file, "other", rating_column="weight", transform="log")
    expected = [row[2] for row in triples(ratings=np.log(1 + COUNTS))]
    assert [row[2] for row in ratings_in(conversion)] == pytest.approx(expected)


def test_listeners_with_many_tracks_of_their_own_are_not_taken_for_swapped():
    assert convert(headerless(LOG.index // 20, LOG.index % 200, COUNTS), transform="log").warnings == []


def test_flags_settle_a_warning():
    swapped = convert(SUSPECT["Amazon's order"][0], user_column=2, item_column=1)
    assert (ratings_in(swapped), swapped.warnings) == (triples(REVIEWERS, PRODUCTS), [])
    assert convert(SUSPECT["numbered items first"][0], user_column=1, item_column=2).warnings == []
    assert convert(SUSPECT["several ratings"][0], rating_column=4).warnings == []


@pytest.mark.parametrize(("written", "given"), [("0", 0), ("99.00", "99"), ("-1", "-1.0"), ("N/A", "n/a"), ("", "")])
def test_a_missing_value_is_left_out_and_counted(written, given):
    kept = NOISE > 1
    conversion = convert(rated(STARS.astype(str).where(kept, written)), missing_value=given)
    assert ratings_in(conversion) == triples(USERS[kept], ITEMS[kept], STARS[kept])
    assert f"left out {(~kept).sum()} rating(s)" in str(conversion)
    assert conversion.warnings == []
