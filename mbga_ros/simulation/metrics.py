"""How far estimated poses are from the truth. Both are (N, 4, 4), at the same stamps."""

import numpy as np
from scipy.spatial.transform import Rotation


def rigid_fit(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The T_truth_estimate that brings the positions closest, by least squares."""
    source, target = estimate[:, :3, 3], truth[:, :3, 3]
    left, _, right = np.linalg.svd(
        (target - target.mean(axis=0)).T @ (source - source.mean(axis=0))
    )
    fit = np.eye(4)
    fit[:3, :3] = left @ np.diag([1.0, 1.0, np.linalg.det(left @ right)]) @ right
    fit[:3, 3] = target.mean(axis=0) - fit[:3, :3] @ source.mean(axis=0)
    return fit


def ate(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The RMS position error after one rigid fit, in metres."""
    errors = (rigid_fit(estimate, truth) @ estimate - truth)[:, :3, 3]
    return float(np.sqrt(np.mean(np.sum(errors**2, axis=1))))


def errors_from_start(estimate: np.ndarray, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pose's error in metres and in degrees, once the first poses are made to agree."""
    errors = _differences(truth[0] @ np.linalg.inv(estimate[0]) @ estimate, truth)
    return np.linalg.norm(errors[:, :3], axis=1), np.degrees(np.linalg.norm(errors[:, 3:], axis=1))


def orientation_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """The worst error of orientation, in degrees, once the first poses are made to agree."""
    return float(errors_from_start(estimate, truth)[1].max())


def step_errors(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The (N - 1, 6) error of each step between neighbours: x y z rx ry rz, in the base frame."""
    return _differences(*(np.linalg.inv(poses[:-1]) @ poses[1:] for poses in (estimate, truth)))


def _differences(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    errors = np.linalg.inv(truth) @ estimate
    return np.hstack([errors[:, :3, 3], Rotation.from_matrix(errors[:, :3, :3]).as_rotvec()])
