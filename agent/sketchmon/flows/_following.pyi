# Only compiled code uses this module, through _following.pxd.
