"""DICOM: each series or file of many frames is a volume, and each lone picture a sample."""

from .series import SUFFIXES, is_dicom, read_dicom, read_folder

__all__ = ["SUFFIXES", "is_dicom", "read_dicom", "read_folder"]
