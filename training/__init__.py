"""Remake the default method's weights and calibration:  python -m training FOLDER"""
