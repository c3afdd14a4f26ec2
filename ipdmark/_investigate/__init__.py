"""`ipdmark investigate`, `verify` and `agent`.

`reach` talks to the daemons. The `console` puts what they say into a record, and `case` weighs that and gives the
verdicts, live and in `verify` alike. `report` hands a case over.
"""
