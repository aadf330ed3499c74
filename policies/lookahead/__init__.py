"""The one look-ahead model that RH, CFA, VFA, SLA and the bound share."""
