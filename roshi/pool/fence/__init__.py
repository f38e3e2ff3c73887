"""The check that comes with every call: is this the instance, the farm and the epoch that it means?"""
