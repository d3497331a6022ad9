"""Sequential models on a dataset that is split into files of single ratings. RecBole expects ready-made sessions."""

import numpy as np
import pandas as pd
import torch

from recbole_damf.errors import DataError

from recbole.data.dataset import Dataset, SequentialDataset
from recbole.data.interaction import Interaction


def lacks_sessions(dataset: SequentialDataset) -> bool:
    is_read = isinstance(dataset.inter_feat, pd.DataFrame) and dataset.config["benchmark_filename"] is not None
    return is_read and dataset.iid_field + dataset.config["LIST_SUFFIX"] not in dataset.inter_feat


def make_sessions(dataset: SequentialDataset) -> None:
    """A training row follows its user's earlier training ratings, and a held-out row all of them.

    It also sets `dataset.last_sessions`, with a row for each user.
    """
    user, time, n_train = dataset.uid_field, dataset.time_field, dataset.file_size_list[0]
    train, held_out = dataset.inter_feat[:n_train], dataset.inter_feat[n_train:]
    if time not in train or train[time].nunique() < 2:
        raise DataError(f"{dataset.config['model']} learns from the order of the ratings, and these have no times.")
    # Ratings of the same time would else follow the order of their ids.
    train = train.sample(frac=1, random_state=0).sort_values(time, kind="stable")
    # A copy of each user's last rating becomes the row that follows all of theirs.
    dataset.inter_feat = pd.concat([train, train.groupby(user).tail(1)], ignore_index=True)
    Dataset._change_feat_format(dataset)
    dataset.data_augmentation()
    rows = dataset.inter_feat
    is_last = torch.cat([rows[user][1:] != rows[user][:-1], torch.tensor([True])])
    dataset.last_sessions = _for_every_user(rows[is_last], dataset)
    later = dataset.last_sessions[held_out[user].to_numpy(np.int64, copy=True)]
    later.update(dataset._dataframe_to_interaction(held_out))
    earlier = rows[~is_last]
    dataset.inter_feat = Interaction({name: torch.cat([earlier[name], later[name]]) for name in rows.columns})
    dataset.file_size_list = [len(earlier), *dataset.file_size_list[1:]]


def _for_every_user(sessions: Interaction, dataset: SequentialDataset) -> Interaction:
    """A user with no session gets one that holds only padding."""
    columns = {name: sessions[name].new_zeros(dataset.user_num, *sessions[name].shape[1:]) for name in sessions.columns}
    for name, column in columns.items():
        column[sessions[dataset.uid_field]] = sessions[name]
    columns[dataset.item_list_length_field].clamp_(min=1)
    return Interaction(columns | {dataset.uid_field: torch.arange(dataset.user_num)})
